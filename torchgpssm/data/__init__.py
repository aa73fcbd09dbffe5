"""The one door for users' data, and the checked form that it leaves by."""
