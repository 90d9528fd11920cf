"""`feedback` on the general model: jointly on a book, tracking flows, and by filtered regime."""
