"""Options → problem → pilot → segment → blocks → estimate → result; `flow` has the whole path."""
