"""Solvers on paths, trees and forests, after Kuthe and Rahmann, and on any graph by iterating them."""
