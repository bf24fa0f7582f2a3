# From the top of the checkout: docker build -f containers/Dockerfile -t hpc_asfem .
FROM debian:trixie-slim
COPY pyproject.toml README.md LICENSE /opt/hpc_asfem/
COPY hpc_asfem /opt/hpc_asfem/hpc_asfem
COPY containers/install-debian.sh /opt/hpc_asfem/containers/
RUN /opt/hpc_asfem/containers/install-debian.sh && rm -rf /var/lib/apt/lists/*
ENV OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
WORKDIR /data
CMD ["python3", "-I", "-m", "hpc_asfem"]
