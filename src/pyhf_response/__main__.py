"""`python -m pyhf_response` is the `pyhf-response` command."""

from pyhf_response.cli import main

if __name__ == "__main__":
    main(prog_name="pyhf-response")
