"""Every option's help, declared once."""

from whinter_cli.commands.help import analysis, data, tools

#: For each field: its metavar, or None for the usual one, and its help.
HELP = data.HELP | analysis.HELP | tools.HELP
