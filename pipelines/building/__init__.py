"""Cohorts from dated records: plain tables, an OMOP folder or a MEDS folder."""
