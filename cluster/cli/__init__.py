"""The `tandem` command. Each file here has one or two subcommands."""
