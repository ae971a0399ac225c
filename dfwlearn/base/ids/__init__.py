"""Ids of groups, users and items: how they are read, matched, and checked for mistakes."""
