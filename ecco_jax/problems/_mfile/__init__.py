"""Work out the numbers that a MATLAB case file defines, without running it.

`text` decodes the file, `statements` splits it, and `interpreter` follows the statements, with
`expressions` and `tables` for their values. `vocabulary` lists every name that a file may use,
and `limits` bounds the work.
"""
