"""The filters, which share one interface and one shock guard."""
