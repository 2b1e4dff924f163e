"""The paper's two samplers, and the collapsed one."""
