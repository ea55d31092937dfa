"""Devices, compiler options, threads and progress."""
