"""Every option, declared once. It imports no library, since `misspa --help` reads it."""
