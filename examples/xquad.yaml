# Real questions in English and Spanish, from XQuAD. Make the two task files from the first question of every
# paragraph, with `id` (en- or es-, and XQuAD's id), `lang`, `context`, `question` and `answers`.
tasks: [xquad-en.jsonl, xquad-es.jsonl]
fields:
  cluster: "{{ id[3:] }}" # en-56be... and es-56be... are one question, so they stay on one side of the split
  group: lang
k: 3
budget: 10%

vars:
  instruction:
    en: Answer with a few words from the text.
    es: Responde con pocas palabras del texto.

models:
  t5-small: {backend: transformers, model: google/flan-t5-small}
  t5-base: {backend: transformers, model: google/flan-t5-base}
  smol: {backend: transformers, model: HuggingFaceTB/SmolLM2-135M-Instruct}

prompts:
  bare: {user: "{{ context }}\n\n{{ question }}"}
  labelled: {user: "Text: {{ context }}\n\nQuestion: {{ question }}\nAnswer:"}
  question-first: {user: "{{ question }}\n\n{{ context }}"}
  native: {system: "{{ instruction[lang] }}", user: "{{ context }}\n\n{{ question }}"}

sampling: {temperature: 0, max_tokens: 24}
grader: {type: contains, gold: answers}
