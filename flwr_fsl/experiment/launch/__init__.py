"""Starting, following and stopping Flower's processes."""
