"""Work out the numbers that a MATLAB case file defines, without running it.

`text` decodes the file, `statements` splits it, and `interpreter` follows the statements, with
`header` for what the file returns, `blocks` for what would run, and `expressions` and `tables` for
the values. `vocabulary` lists every name that a file may use, and `limits` bounds the work.
"""
