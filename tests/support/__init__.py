"""Workspaces, slow twins and runners that several tests share."""
