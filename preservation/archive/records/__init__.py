"""Records management: metadata, retention, holds, deletion and export."""
