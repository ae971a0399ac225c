"""Multi-task regression by agents with no coordinator (Mateos-Nunez and Cortes, 2015)."""
