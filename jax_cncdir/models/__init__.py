"""What is estimated: a family, a form and a record, and the data that they meet."""
