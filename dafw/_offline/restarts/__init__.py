"""Members as models write their restarts: folders, pieces, groups, halos and time levels, with a hook for physics."""
