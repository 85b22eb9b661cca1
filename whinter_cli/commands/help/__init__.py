"""Every option's help, declared once."""

from whinter_cli.commands.help import analysis, by_command, data, tools

#: For each option: its help, after its metavar if that is not the usual one. Where a name has two
#: meanings, one of the keys starts with its group's name or its command's.
HELP = data.HELP | analysis.HELP | tools.HELP | by_command.HELP
