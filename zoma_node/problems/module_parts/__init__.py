"""The parts of `problems.module.ModuleProblem`. They need torch, and import nothing else of `problems`.

The data      data_forms, rows_or_columns and collation turn the user's data into batches
The module    working_copy holds a module_with_loss, with its weight_layout and batch_norm
Values        evaluator, after a dry_run; weight_differences; large_probes, on lazy_weights
Results       exporter and metrics
Tools         copying, write_guard, tensor_trees and loss_arguments
"""
