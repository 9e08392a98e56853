"""What each env looks like. Scenes draw on a canvas, and never import pygame."""
