"""What every part of a service needs: logs, metrics, health, tasks and retries."""
