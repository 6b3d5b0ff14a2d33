"""Denoise a file or a folder. Both front ends call this; it prints nothing and loads no typer or rich."""
