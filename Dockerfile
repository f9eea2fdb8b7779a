FROM dolfinx/dolfinx:v0.11.0

WORKDIR /bernstein-forms
COPY . .
# The image has DOLFINx. The second command fetches all else that `make demo` would.
RUN python3 -m pip install --no-cache-dir ".[demos]" && tools/run demo true
CMD ["make", "demo"]
