"""What can be asked of a process, each written once for every algorithm. Begin with answer.py."""
