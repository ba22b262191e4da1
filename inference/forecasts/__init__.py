"""What turns simulated paths into forecasts to hand in: scales, nowcasts and the hubs' tables."""
