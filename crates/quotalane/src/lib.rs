//! Shares LLM provider quotas between chat and batch work.
