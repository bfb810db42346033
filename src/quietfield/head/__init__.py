"""Head models: the lead field at any position, and where the brain is."""
