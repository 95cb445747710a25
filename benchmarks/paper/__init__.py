"""The experiments of Städler, Stekhoven and Bühlmann, run again. See docs/paper.md."""
