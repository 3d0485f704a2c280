"""What every long job needs: workers, progress and files."""
