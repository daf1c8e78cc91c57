"""Make nearly equal circles identical (paper, "Snap")."""
