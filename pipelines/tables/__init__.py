"""Tables as a journal prints them, and the rules under which they may be released."""
