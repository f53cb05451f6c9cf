//! A provider emulator and the workloads that run against it.
