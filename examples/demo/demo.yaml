# Three small public models x four prompts, on a CPU. scripts/demo runs this.
# The tasks were written for esel by a language model, and their answers are model-labelled.
tasks: tasks.jsonl
k: 3
budget: 20%
holdout: 0.3
holdout_budget: 55% # with so few tasks, a narrow interval takes much of the budget
holdout_members: all # so that the report can measure a vote

models:
  t5-small: {backend: transformers, model: google/flan-t5-small, concurrency: 64}
  t5-base: {backend: transformers, model: google/flan-t5-base, concurrency: 64}
  smol: {backend: transformers, model: HuggingFaceTB/SmolLM2-135M-Instruct, concurrency: 64}

prompts:
  bare: {user: "{{ question }}"}
  quiz: {user: "Q: {{ question }}\nA:"}
  terse: {system: "Answer in a few words.", user: "{{ question }}"}
  polite: {user: "Please answer the following question. {{ question }}"}

sampling: {temperature: 0, max_tokens: 32, stop: ["."]} # a reply is its first sentence
grader: {type: contains, gold: answers}
