// Several choices, as removable chips. With `typed`, the last option of the menu opens a box for free text.
export function render({model, el}) {
  el.innerHTML = '<label for="add"></label><div class="box"><select id="add"></select><input hidden></div>'
  const [label, box, menu, input] = ["label", ".box", "select", "input"].map((query) => el.querySelector(query))
  label.textContent = model.label
  input.placeholder = input.ariaLabel = model.typed
  let offered = []

  const add = (value) => { if (value && !model.value.includes(value)) model.value = [...model.value, value] }

  function draw() {
    const titles = new Map(model.options)
    box.querySelectorAll("button").forEach((chip) => chip.remove())
    for (const value of model.value) {
      const chip = box.insertBefore(document.createElement("button"), menu)
      chip.textContent = titles.get(value) ?? value
      chip.title = "Remove"
      chip.onclick = () => { model.value = model.value.filter((other) => other !== value) }
    }
    offered = model.options.filter(([value]) => !model.value.includes(value))
    const texts = [model.value.length ? "Add…" : model.placeholder, ...offered.map(([, title]) => title)]
    menu.replaceChildren(...[...texts, ...(model.typed ? [model.typed] : [])].map((text) => new Option(text)))
  }

  menu.onchange = () => {
    const index = menu.selectedIndex - 1
    menu.selectedIndex = 0
    if (index < offered.length) return add(offered[index]?.[0])
    input.hidden = false
    input.focus()
  }
  // A handler that returns false swallows the key.
  input.onkeydown = (event) => { if (event.key === "Enter") input.blur() }
  input.onblur = () => {
    add(input.value.trim())
    Object.assign(input, {value: "", hidden: true})
  }
  model.on(["value", "options"], draw)
  draw()
}
