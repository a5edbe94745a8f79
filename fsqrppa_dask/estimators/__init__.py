"""The scikit-learn faces. They open X, plan a task, and hand on to its model."""
