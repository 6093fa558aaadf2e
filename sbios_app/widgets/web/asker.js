// A box for a question, and a menu of ready-made ones. Options are set as text, since column names are not ours.
export function render({model, el}) {
  el.innerHTML = '<form><input aria-label="Question" placeholder="Type a question" spellcheck="false"><select aria-label="Ask"></select></form>'
  const [form, input, menu] = ["form", "input", "select"].map((query) => el.querySelector(query))
  const ask = () => model.send_msg({question: input.value.trim()})

  function draw() {
    menu.replaceChildren(Object.assign(new Option("Ask"), {hidden: true}))
    for (const [label, questions] of model.offers) {
      const group = Object.assign(document.createElement("optgroup"), {label})
      group.append(...questions.map((question) => new Option(question, question)))
      menu.append(group)
    }
    menu.selectedIndex = 0
    menu.disabled = !model.offers.length
  }

  menu.onchange = () => {
    input.value = menu.value
    menu.selectedIndex = 0
    ask()
  }
  form.onsubmit = (event) => {
    event.preventDefault()
    ask()
  }
  input.oninput = () => input.value || ask()
  model.on("offers", draw)
  model.on("emptied", () => { input.value = "" })
  model.on("busy", () => { form.ariaBusy = String(model.busy) })
  draw()
}
