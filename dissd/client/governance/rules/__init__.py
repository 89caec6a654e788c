"""The rules that admit a request, and the filters on its reply. The catalogue assigns them."""
