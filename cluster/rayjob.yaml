# A KubeRay job: a small head, with H200 and CPU pods that scale from zero. It needs storage.yaml.
# Fill in REPLACE_IMAGE, then see docs/cluster.md.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: esel
spec:
  entrypoint: esel run /data/multilingual/config.yaml --address auto --out /data/runs/multilingual
  backoffLimit: 2 # if the head is lost, a new cluster resumes from the ledger
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token # KubeRay makes the token, keeps it in a Secret, and gives it to every pod
    enableInTreeAutoscaling: true
    autoscalerOptions:
      version: v2
      idleTimeoutSeconds: 300
      env:
        - {name: RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER, value: "0"} # it reaches the head on loopback, and looks up no route
    headGroupSpec:
      rayStartParams:
        node-ip-address: $POD_IP
        num-cpus: "0" # it keeps the ledger, and takes no share of a scan
        num-gpus: "0"
      template:
        metadata: &own_command
          annotations: {ray.io/overwrite-container-cmd: "true"}
        spec:
          containers:
            - name: ray
              image: &image REPLACE_IMAGE # built from cluster/Dockerfile
              # KubeRay's own flags, given to a program that looks up no route to a public address.
              command: &start
                - /bin/bash
                - -c
                - ulimit -n 65536; eval "python -m esel_actors.start_node ${KUBERAY_GEN_RAY_START_CMD#ray start}"
              env: &no_gpus
                - &own_address {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
                - {name: NVIDIA_VISIBLE_DEVICES, value: void} # or on a GPU node it would see other pods' GPUs
              envFrom:
                - secretRef: {name: esel-keys, optional: true} # HF_TOKEN and API keys
              resources:
                limits: {cpu: "4", memory: 16Gi}
              volumeMounts: &mounts
                - {name: data, mountPath: /data}
          volumes: &volumes
            - name: data
              persistentVolumeClaim: {claimName: esel-data}
    workerGroupSpecs:
      - groupName: h200
        replicas: 0
        minReplicas: 0
        maxReplicas: 8
        rayStartParams:
          node-ip-address: $POD_IP
          resources: '"{\"accelerator_type:H200\": 1}"' # the autoscaler must know this before a pod exists
        template:
          metadata: *own_command
          spec:
            nodeSelector:
              nvidia.com/gpu.product: NVIDIA-H200 # GPU Feature Discovery's label; your cloud may have its own
            tolerations:
              - {key: nvidia.com/gpu, operator: Exists, effect: NoSchedule}
            containers:
              - name: ray
                image: *image
                command: *start
                env: [*own_address]
                resources:
                  # A model's `gpus` must fit in one pod.
                  limits: {cpu: "12", memory: 128Gi, nvidia.com/gpu: "1"}
                volumeMounts: *mounts
            volumes: *volumes
      - groupName: cpu # for `esel opt` and `esel sweep`
        replicas: 0
        minReplicas: 0
        maxReplicas: 32
        rayStartParams:
          node-ip-address: $POD_IP
          num-gpus: "0"
        template:
          metadata: *own_command
          spec:
            containers:
              - name: ray
                image: *image
                command: *start
                env: *no_gpus
                resources:
                  limits: {cpu: "16", memory: 32Gi}
                volumeMounts: *mounts
            volumes: *volumes
