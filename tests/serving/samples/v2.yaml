# The models, prompts and grader of one result, for esel serve. Keys are left out.
format_version: 2
source: ../../config.yaml
masked: []
tasks: tasks.jsonl
models:
  m0:
    backend: openai
    model: m0
    base_url: http://sample.invalid/v1
  m1:
    backend: openai
    model: m1
    base_url: http://sample.invalid/v1
  m2:
    backend: openai
    model: m2
    base_url: http://sample.invalid/v1
prompts:
  p:
    system: Be brief.
    user: 'Q: {{ question }}'
sampling:
  temperature: 0
  max_tokens: 16
grader:
  type: contains
  gold: gold
vars: {}
