"""DFW-Trace (Zheng, Bellet and Gallinari, 2018), with the variants of Zheng's thesis."""
