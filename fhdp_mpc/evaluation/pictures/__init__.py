"""Plots and videos. These load matplotlib and Pillow, so import them on use."""
