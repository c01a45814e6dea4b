"""From a file to named columns: `decoding` or `workbook`, then `layout`, then `columns`."""
