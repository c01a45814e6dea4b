"""Humbert's confluent function Psi2 of any number of arguments."""

from .dispatch import log_humbert_psi2, log_scaled_psi2, summed_jet

__all__ = ["log_humbert_psi2", "log_scaled_psi2", "summed_jet"]
