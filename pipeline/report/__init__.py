"""Sentences, tables and figures. They are made from the analysis's plain values, and nothing is simulated here.

`page.page(findings, illustrations)` returns the whole report. The command line prints the same `words` and `tables`.
"""
