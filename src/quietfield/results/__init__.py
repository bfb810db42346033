"""The result, its folder, its table and its exports."""
