"""A campaign: its question, the ledger of its runs, their store, and a runner."""
