"""Plans: rollouts of a backup policy, and the conditions under which they may end."""
