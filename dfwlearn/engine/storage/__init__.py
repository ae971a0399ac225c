"""Where rows are kept: in memory or in files, and how their identity is checked."""
