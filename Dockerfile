FROM dolfinx/dolfinx:v0.11.0

WORKDIR /bernstein-forms
COPY . .
# The image has DOLFINx, so the extra "dolfinx" is left out.
RUN python3 -m pip install --no-cache-dir ".[demos]"
CMD ["make", "demo"]
