"""From file to file: the public functions behind each subcommand of `misspa`."""
