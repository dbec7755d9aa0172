# Fine-tuning a language model on a text file at each node. docs/guides/fine-tuning.md is the guide.
topology: {nodes: $nodes, graph: ring}   # or a topology file, for nodes on several hosts

problem:
  kind: python
  factory: finetune.py:make
  options:
    model: $model   # a name on Hugging Face, or the full path of a folder
    texts: $texts   # one for each node, relative to this file
    lora: $lora                 # the rank of an adapter, or 0 to train all weights
    length: 64              # tokens in a passage
    batch_size: 4           # passages in a forward pass
    held_out: 16            # passages of each file that only measure
    # precision: bfloat16   # for a GPU

strategy: scalars           # the nodes send a few numbers a round, and never the model
estimator: {method: gda, directions: low-rank, batch: 1}
step_x: auto
dtype: float32
max_calls: 1500             # forward passes of all nodes together
record_every: 10
keep_best: held_out_loss

deploy:
  requirements: [transformers, peft]   # for other hosts and for containers
