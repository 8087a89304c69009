# The paper's multilingual experiment: 5 models x 5 framings x 4 registers, on questions in five languages.
# Run build_tasks.py first. docs/cluster.md says how to launch it, and docs/experiments.md how it differs from the paper.
tasks: tasks.jsonl
fields: {cluster: source_id, group: lang} # a question's Hindi and Thai versions stay on one side of the split
k: 3
budget: 10% # for the paper's whole table instead: no budget, and method: erm

vars: phrases.yaml
sampling: {temperature: 0, max_tokens: 256}
grader: {type: answer-span, gold: answers, whole_words: false}
# Some passages will not fit a model's context window, and that is the model's failure. Other errors are misses too.
on_error: miss

# Every model gets these ten, and the same ten in its own language.
prompts: &english
  bare-en-formal:
    system: "{{ en.formal.bare }} {{ en.formal.end }}"
    user: &user "Passage:\n{{ context }}\n\nQuestion: {{ question }}"
  terse-en-formal: {system: "{{ en.formal.terse }} {{ en.formal.end }}", user: *user}
  step-en-formal: {system: "{{ en.formal.step }} {{ en.formal.end }}", user: *user}
  verify-en-formal: {system: "{{ en.formal.verify }} {{ en.formal.end }}", user: *user}
  quote-en-formal: {system: "{{ en.formal.quote }} {{ en.formal.end }}", user: *user}
  bare-en-casual: {system: "{{ en.casual.bare }} {{ en.casual.end }}", user: *user}
  terse-en-casual: {system: "{{ en.casual.terse }} {{ en.casual.end }}", user: *user}
  step-en-casual: {system: "{{ en.casual.step }} {{ en.casual.end }}", user: *user}
  verify-en-casual: {system: "{{ en.casual.verify }} {{ en.casual.end }}", user: *user}
  quote-en-casual: {system: "{{ en.casual.quote }} {{ en.casual.end }}", user: *user}

models:
  swallow:
    # For all five. For other GPUs, change or remove `accelerator`. The price is an example; put in your own.
    <<: &h200 {backend: vllm, gpus: 1, accelerator: H200, price: {gpu_hour: 4}}
    model: tokyotech-llm/Swallow-7b-instruct-v0.1
    prompts:
      <<: *english
      bare-native-formal: {system: "{{ ja.formal.bare }} {{ ja.formal.end }}", user: *user}
      terse-native-formal: {system: "{{ ja.formal.terse }} {{ ja.formal.end }}", user: *user}
      step-native-formal: {system: "{{ ja.formal.step }} {{ ja.formal.end }}", user: *user}
      verify-native-formal: {system: "{{ ja.formal.verify }} {{ ja.formal.end }}", user: *user}
      quote-native-formal: {system: "{{ ja.formal.quote }} {{ ja.formal.end }}", user: *user}
      bare-native-casual: {system: "{{ ja.casual.bare }} {{ ja.casual.end }}", user: *user}
      terse-native-casual: {system: "{{ ja.casual.terse }} {{ ja.casual.end }}", user: *user}
      step-native-casual: {system: "{{ ja.casual.step }} {{ ja.casual.end }}", user: *user}
      verify-native-casual: {system: "{{ ja.casual.verify }} {{ ja.casual.end }}", user: *user}
      quote-native-casual: {system: "{{ ja.casual.quote }} {{ ja.casual.end }}", user: *user}

  koalpaca:
    <<: *h200
    model: beomi/KoAlpaca-Polyglot-12.8B
    chat_template: "### 질문: {{ messages[0].content }}\n\n{{ messages[1].content }}\n\n### 답변:"
    sampling: {stop_token_ids: [2], stop: ["###"]}
    prompts:
      <<: *english
      bare-native-formal: {system: "{{ ko.formal.bare }} {{ ko.formal.end }}", user: *user}
      terse-native-formal: {system: "{{ ko.formal.terse }} {{ ko.formal.end }}", user: *user}
      step-native-formal: {system: "{{ ko.formal.step }} {{ ko.formal.end }}", user: *user}
      verify-native-formal: {system: "{{ ko.formal.verify }} {{ ko.formal.end }}", user: *user}
      quote-native-formal: {system: "{{ ko.formal.quote }} {{ ko.formal.end }}", user: *user}
      bare-native-casual: {system: "{{ ko.casual.bare }} {{ ko.casual.end }}", user: *user}
      terse-native-casual: {system: "{{ ko.casual.terse }} {{ ko.casual.end }}", user: *user}
      step-native-casual: {system: "{{ ko.casual.step }} {{ ko.casual.end }}", user: *user}
      verify-native-casual: {system: "{{ ko.casual.verify }} {{ ko.casual.end }}", user: *user}
      quote-native-casual: {system: "{{ ko.casual.quote }} {{ ko.casual.end }}", user: *user}

  acegpt:
    <<: *h200
    model: FreedomIntelligence/AceGPT-7B-chat
    chat_template: &llama2 "{{ bos_token }}[INST] <<SYS>>\n{{ messages[0].content }}\n<</SYS>>\n\n{{ messages[1].content }} [/INST]"
    prompts:
      <<: *english
      bare-native-formal: {system: "{{ ar.formal.bare }} {{ ar.formal.end }}", user: *user}
      terse-native-formal: {system: "{{ ar.formal.terse }} {{ ar.formal.end }}", user: *user}
      step-native-formal: {system: "{{ ar.formal.step }} {{ ar.formal.end }}", user: *user}
      verify-native-formal: {system: "{{ ar.formal.verify }} {{ ar.formal.end }}", user: *user}
      quote-native-formal: {system: "{{ ar.formal.quote }} {{ ar.formal.end }}", user: *user}
      bare-native-casual: {system: "{{ ar.casual.bare }} {{ ar.casual.end }}", user: *user}
      terse-native-casual: {system: "{{ ar.casual.terse }} {{ ar.casual.end }}", user: *user}
      step-native-casual: {system: "{{ ar.casual.step }} {{ ar.casual.end }}", user: *user}
      verify-native-casual: {system: "{{ ar.casual.verify }} {{ ar.casual.end }}", user: *user}
      quote-native-casual: {system: "{{ ar.casual.quote }} {{ ar.casual.end }}", user: *user}

  gajendra:
    <<: *h200
    model: BhabhaAI/Gajendra-v0.1
    prompts:
      <<: *english
      bare-native-formal: {system: "{{ hi.formal.bare }} {{ hi.formal.end }}", user: *user}
      terse-native-formal: {system: "{{ hi.formal.terse }} {{ hi.formal.end }}", user: *user}
      step-native-formal: {system: "{{ hi.formal.step }} {{ hi.formal.end }}", user: *user}
      verify-native-formal: {system: "{{ hi.formal.verify }} {{ hi.formal.end }}", user: *user}
      quote-native-formal: {system: "{{ hi.formal.quote }} {{ hi.formal.end }}", user: *user}
      bare-native-casual: {system: "{{ hi.casual.bare }} {{ hi.casual.end }}", user: *user}
      terse-native-casual: {system: "{{ hi.casual.terse }} {{ hi.casual.end }}", user: *user}
      step-native-casual: {system: "{{ hi.casual.step }} {{ hi.casual.end }}", user: *user}
      verify-native-casual: {system: "{{ hi.casual.verify }} {{ hi.casual.end }}", user: *user}
      quote-native-casual: {system: "{{ hi.casual.quote }} {{ hi.casual.end }}", user: *user}

  openthaigpt:
    <<: *h200
    model: openthaigpt/openthaigpt-1.0.0-7b-chat
    chat_template: *llama2
    prompts:
      <<: *english
      bare-native-formal: {system: "{{ th.formal.bare }} {{ th.formal.end }}", user: *user}
      terse-native-formal: {system: "{{ th.formal.terse }} {{ th.formal.end }}", user: *user}
      step-native-formal: {system: "{{ th.formal.step }} {{ th.formal.end }}", user: *user}
      verify-native-formal: {system: "{{ th.formal.verify }} {{ th.formal.end }}", user: *user}
      quote-native-formal: {system: "{{ th.formal.quote }} {{ th.formal.end }}", user: *user}
      bare-native-casual: {system: "{{ th.casual.bare }} {{ th.casual.end }}", user: *user}
      terse-native-casual: {system: "{{ th.casual.terse }} {{ th.casual.end }}", user: *user}
      step-native-casual: {system: "{{ th.casual.step }} {{ th.casual.end }}", user: *user}
      verify-native-casual: {system: "{{ th.casual.verify }} {{ th.casual.end }}", user: *user}
      quote-native-casual: {system: "{{ th.casual.quote }} {{ th.casual.end }}", user: *user}
