"""Figures drawn from tables; nothing here fits anything."""
