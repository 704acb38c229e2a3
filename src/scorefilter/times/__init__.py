"""What a time is: how it is named, written and declared, and the `Stamps` that it becomes."""
