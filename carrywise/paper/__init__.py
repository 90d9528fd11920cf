"""The paper-trading loop and its journal."""
