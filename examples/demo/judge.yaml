# Pairwise selection on a CPU: a model compares two answers, and no answer key is used.
# A judge this small is a poor one. This example shows the plumbing only; do not trust its choice.
tasks: tasks.jsonl
k: 2
budget: 300

models:
  t5-small: {backend: transformers, model: google/flan-t5-small}
  t5-base: {backend: transformers, model: google/flan-t5-base}

prompts:
  bare: {user: "{{ question }}"}
  quiz: {user: "Q: {{ question }}\nA:"}

sampling: {temperature: 0, max_tokens: 16}
judge: {backend: transformers, model: google/flan-t5-small} # shares t5-small's actor
